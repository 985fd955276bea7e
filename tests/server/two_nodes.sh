# Two Ray nodes with one core each, in two network namespaces. The second cannot see the data.
cd "$1"
trap 'kill $head; kill -9 $far 2>/dev/null || true; wait' EXIT
started() {
    for _ in $(seq 480); do grep -q "Ray runtime started" "$1" && return; sleep 0.25; done
    cat "$1"; return 1
}

# The second node's processes have a namespace of their own too, and all end with its first.
mkfifo apart linked
unshare --net --mount --pid --kill-child --mount-proc sh -ec '
    mount -t tmpfs none sites
    echo >apart; read _ <linked
    ip link set lo up; ip address add 10.99.0.2/24 dev far; ip link set far up
    exec ray start --block --num-cpus 1 --address 10.99.0.1:6379 --node-ip-address 10.99.0.2
' >worker.log 2>&1 &
far=$!
read _ <apart
ip link add near type veth peer name far netns "$far"
ip address add 10.99.0.1/24 dev near
ip link set near up
ip address add 10.99.0.1/32 dev lo  # The link goes with the second node, and the address must stay.

# Ray's head then notices a lost node in about ten seconds, and not in its usual minute.
RAY_health_check_period_ms=500 RAY_health_check_timeout_ms=3000 RAY_health_check_failure_threshold=3 \
    ray start --block --num-cpus 1 --head --node-ip-address 10.99.0.1 --port 6379 \
    --include-dashboard false >head.log 2>&1 &
head=$!
started head.log
echo >linked
started worker.log

python "$2/two_nodes.py" "$far"
