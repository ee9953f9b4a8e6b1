# apt_install.sh PACKAGE...    As root. Starts no service, now or at the next boot.
set -eu
policy=/usr/sbin/policy-rc.d

if [ ! -e "$policy" ]; then
    trap 'rm -f "$policy"' EXIT
    trap 'exit 1' HUP INT TERM
    printf '#!/bin/sh\n# Left by an interrupted Keystead script if still here.\nexit 101\n' >"$policy"
    chmod 755 "$policy"
fi

new_services=
for package in "$@"; do
    case $package in
    openssh-server) service=ssh ;;
    postgresql | pgbouncer) service=$package ;;
    *) continue ;;
    esac
    "$policy" "$service" start && answer=0 || answer=$?
    if [ "$answer" != 101 ]; then
        echo "$policy would let $package start its service, so nothing is installed."
        exit 1
    fi
    new_services="$new_services $service"
done

export DEBIAN_FRONTEND=noninteractive
apt-get -qq update || echo "apt-get update failed; trying with the lists at hand."
apt-get -qq -y -o DPkg::Lock::Timeout=120 install --no-install-recommends "$@" </dev/null

if [ -d /run/systemd/system ]; then
    for service in $new_services; do
        systemctl disable "$service.service" "$service.socket" 2>/dev/null ||
            systemctl disable "$service.service"
    done
fi
