# Sourced by the scripts, which set ks_root to the clone.
# The ks_ prefix keeps these names off the variables that a caller has exported.

# find_python MODULE    Sets ks_python to a Python 3.11 or later that has the module.
find_python() {
    for ks_python in python3 python3.13 python3.12 python3.11 python \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[1-9]*/bin/python3; do
        if "$ks_python" -I -c "import sys, $1; sys.exit(sys.version_info < (3, 11))" \
            </dev/null >/dev/null 2>&1; then
            return 0
        fi
    done
    return 1
}

# Runs before every command, so it starts no process.
environment_is_current() {
    ks_stamp=$ks_environment.ready
    [ -r "$ks_stamp" ] && [ -x "$ks_environment/bin/python" ] || return 1
    { IFS= read -r ks_made_in && read -r ks_installed; } <"$ks_stamp" || return 1
    [ "$ks_made_in" = "$ks_root" ] || return 1
    for ks_file in "$ks_root/constraints.txt" "$ks_root/pyproject.toml" \
        "$ks_root"/packages/*/pyproject.toml; do
        [ "$ks_file" -nt "$ks_stamp" ] && return 1
    done
    ks_rest=$1,
    while [ -n "$ks_rest" ]; do
        ks_part=${ks_rest%%[, ]*}
        ks_rest=${ks_rest#*[, ]}
        case " $ks_installed " in
        *" $ks_part "*) ;;
        *) [ -z "$ks_part" ] || return 1 ;;
        esac
    done
}

# ensure_environment NAME PART,PART...    Sets ks_environment. make_environment.py names the parts.
ensure_environment() {
    ks_environment=$ks_root/.venvs/$1
    environment_is_current "$2" && return
    if ! { mkdir -p "$ks_root/.venvs" 2>/dev/null && [ -w "$ks_root/.venvs" ]; }; then
        # The clone is read-only, or another user's. Its path keeps it apart from other clones.
        ks_cache=${XDG_CACHE_HOME:-${HOME:-$(getent passwd "$(id -u)" | cut -d: -f6)}/.cache}
        ks_environment=$ks_cache/keystead/venvs$ks_root/$1
        environment_is_current "$2" && return
    fi
    if ! find_python ensurepip && ! find_python venv; then
        echo "keystead: found no Python 3.11 or later;" \
            "install one (Debian: apt-get install python3)" >&2
        exit 1
    fi
    "$ks_python" -I "$ks_root/scripts/lib/make_environment.py" "$ks_environment" "$2" </dev/null >&2
}
