#!/bin/sh
# Makes the broker's certificate and passwords. What exists already is kept, so run it again to add a rig.
# Usage: make-secrets.sh FOLDER BROKER_HOST [RIG]...
set -eu
[ $# -ge 2 ] || { echo "usage: $0 FOLDER BROKER_HOST [RIG]..." >&2; exit 2; }
here=$(cd "$(dirname "$0")" && pwd) folder=$1 host=$2
shift 2
for name in "$host" "$@"; do
    case $name in
    "" | [.-]* | *[!A-Za-z0-9_.-]*) echo "'$name' may hold only letters, digits, '_', '-' and '.'" >&2; exit 2 ;;
    esac
done
umask 077
mkdir -p "$folder/broker" "$folder/clients"
cd "$folder"
chmod 755 . clients

new_key="-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 3650"
# shellcheck disable=SC2086
if [ ! -f broker/server.pem ]; then
    case $host in *[!0-9.]*) address=DNS:$host ;; *) address=IP:$host ;; esac
    openssl req -x509 $new_key -subj "/CN=rtident lab authority" -keyout ca.key -out clients/ca.pem \
        -addext "keyUsage=critical,keyCertSign" 2>/dev/null
    openssl req -x509 $new_key -subj "/CN=rtident broker" -keyout broker/server.key -out broker/server.pem \
        -CA clients/ca.pem -CAkey ca.key -addext "basicConstraints=critical,CA:FALSE" \
        -addext "subjectAltName=$address,DNS:mosquitto,DNS:localhost,IP:127.0.0.1" 2>/dev/null
    rm ca.key # nothing else is ever signed
    chmod 644 clients/ca.pem
fi

[ -f broker/acl ] || cp "$here/mosquitto/acl" broker/acl
touch broker/passwords
for user in operator viewer "$@"; do
    [ ! -f "clients/$user.password" ] || continue
    openssl rand -hex 16 >"clients/$user.password"
    # Through a file, because a command line can be read by every user.
    printf '%s:%s\n' "$user" "$(cat "clients/$user.password")" >broker/new
    mosquitto_passwd -U broker/new
    cat broker/new >>broker/passwords
    rm broker/new
done

[ -f compose.env ] || cat >compose.env <<END
MQTT_VIEWER_PASSWORD=$(cat clients/viewer.password)
MQTT_OPERATOR_PASSWORD=$(cat clients/operator.password)
DASHBOARD_PASSWORD=$(openssl rand -hex 8)
GRAFANA_PASSWORD=$(openssl rand -hex 8)
INFLUX_PASSWORD=$(openssl rand -hex 16)
INFLUX_TOKEN=$(openssl rand -hex 32)
END
echo "Wrote $folder. Each client gets clients/ca.pem and its own clients/NAME.password."
