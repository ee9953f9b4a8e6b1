# Sourced after environment.sh. Packages have their Debian names, and are recognized by what
# they install, so that other systems are told only what they really lack.

has_program() {
    for ks_program in "$@"; do
        (PATH=$PATH:/usr/sbin:/sbin && command -v "$ks_program") >/dev/null && return 0
    done
    return 1
}

has_package() {
    case $1 in
    softhsm2) has_program softhsm2-util ;;
    opensc) has_program pkcs11-tool ;;
    libnss3-tools) has_program certutil ;;
    postgresql) has_program initdb /usr/lib/postgresql/*/bin/initdb ;;
    openssh-server) has_program sshd ;;
    openssh-client) has_program ssh-agent ;;
    gnupg) has_program gpg ;;
    libc6-dev) [ -e /usr/include/stdio.h ] ;;
    python3-venv) find_python ensurepip ;;
    *) has_program "$1" ;;
    esac
}

ensure_system_packages() {
    ks_missing=
    for ks_package in "$@"; do
        has_package "$ks_package" || ks_missing="$ks_missing $ks_package"
    done
    [ -n "$ks_missing" ] || return 0
    ks_installer=$ks_root/scripts/lib/apt_install.sh
    if has_program apt-get; then
        if [ "$(id -u)" = 0 ]; then
            sh "$ks_installer" $ks_missing >&2 && return
        elif has_program sudo; then
            echo "Installing with sudo:$ks_missing" >&2
            [ -t 0 ] && ks_ask= || ks_ask=-n
            sudo $ks_ask sh "$ks_installer" $ks_missing >&2 && return
        fi
    fi
    echo "Missing, by their Debian names:$ks_missing" >&2
    echo "What needs them is skipped (under CI=true it fails). Install them and run this again." >&2
}
