#!/bin/sh
# Start or stop a scheduler and workers on plain hosts, with mutual TLS.
#
#   hosts.sh start|stop FOLDER SCHEDULER_HOST WORKER_HOST...
#
# FOLDER comes from certificates.sh, and has the same absolute path on every host. Logs go there too.
# SSH and DASK name the programs to use; PORT is the scheduler's.
set -eu
[ $# -ge 4 ] || { echo "usage: hosts.sh start|stop FOLDER SCHEDULER_HOST WORKER_HOST..." >&2; exit 2; }
action=$1 folder=$2 head=$3
shift 3
address=tls://$head:${PORT:-8786}

start() {
    # The HTTP port has no authentication, so it stays on loopback.
    ${SSH:-ssh} "$1" "set -e; cd '$folder'; test -f dask.yaml
        DASK_CONFIG='$folder' nohup '${DASK:-dask}' $2 $3 --protocol tls --host '$1' \
            --no-dashboard --dashboard-address 127.0.0.1:0 --pid-file '$2-$1.pid' \
            >'$2-$1.log' 2>&1 </dev/null &"
}

stop() {
    ${SSH:-ssh} "$1" "kill \$(cat '$folder/$2-$1.pid')" || true
}

case $action in
start)
    start "$head" scheduler "--port ${PORT:-8786}"
    for host; do start "$host" worker "$address"; done
    echo "DASK_CONFIG=$folder sparseap submit INPUT -o OUTPUT --scheduler $address"
    ;;
stop)
    for host; do stop "$host" worker; done
    stop "$head" scheduler
    ;;
*)
    echo "the action is start or stop, not $action" >&2
    exit 2
    ;;
esac
