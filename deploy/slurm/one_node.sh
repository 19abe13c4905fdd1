#!/bin/bash
# A one-node SLURM on 127.0.0.1 for trying the recipes, kept wholly in FOLDER. Run it as root.
#
#     one_node.sh start FOLDER && export SLURM_CONF=FOLDER/slurm.conf
#     one_node.sh stop FOLDER
set -euo pipefail
PATH=$PATH:/usr/sbin

folder=$(realpath -m "${2:?usage: one_node.sh start|stop FOLDER}")
export SLURM_CONF=$folder/slurm.conf

free_ports() {
    python3 -c '
import socket
with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
    print(one.getsockname()[1], other.getsockname()[1])'
}

start() {
    # With NoInAddrAny the daemons listen on the address of the host's name.
    if [[ $(getent ahostsv4 "$(hostname)") != 127.* ]]; then
        echo "$(hostname) must resolve to a loopback address: add it to /etc/hosts" >&2
        exit 1
    fi
    mkdir -p "$folder"/{state,spool,munge}
    chmod 755 "$folder" "$folder/munge"
    read -r controller_port node_port < <(free_ports)
    cat >"$SLURM_CONF" <<CONF
ClusterName=one-node
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
# A requeued job waits for its old credential to expire.
AuthInfo=socket=$folder/munge/socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
KillWait=5
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8192 State=IDLE
PartitionName=main Nodes=localhost Default=YES MaxTime=INFINITE State=UP
CONF
    (umask 077 && head -c 128 /dev/urandom >"$folder/munge/key")
    munged --socket "$folder/munge/socket" --key-file "$folder/munge/key" --pid-file "$folder/munged.pid" \
        --log-file "$folder/munge/log" --seed-file "$folder/munge/seed"
    slurmctld
    slurmd -N localhost
    for _ in {1..60}; do
        if [[ $(sinfo --noheader --format %t 2>/dev/null) == idle ]]; then return; fi
        sleep 0.5
    done
    tail "$folder"/slurm*.log >&2
    exit 1
}

stop() {
    if [[ -f $folder/slurmctld.pid ]] && scancel --partition main; then
        for _ in {1..40}; do
            if [[ -z $(squeue --noheader) ]]; then break; fi
            sleep 0.5
        done
    fi
    for daemon in slurmd slurmctld munged; do
        pid=$(cat "$folder/$daemon.pid" 2>/dev/null) || continue
        if [[ $(cat "/proc/$pid/comm" 2>/dev/null) == "$daemon" ]]; then
            kill "$pid"
            timeout 10 tail --pid "$pid" --sleep-interval 0.1 --follow /dev/null || kill -KILL "$pid"
        fi
    done
}

case $1 in
start | stop) "$1" ;;
*) echo "usage: one_node.sh start|stop FOLDER" >&2 && exit 2 ;;
esac
