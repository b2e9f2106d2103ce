#!/busybox sh
# The guest's first process. Its root becomes the host's, read-only, under a layer in memory that
# takes every write. /settings gives $modules, $pid_1 and the agent's environment.
set -e
. /settings
/busybox mkdir -p /host /memory /guest
for module in $modules; do
    /busybox insmod "/$module.ko"
done
/busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L,msize=512000,cache=loose host /host
/busybox mount -t tmpfs tmpfs /memory
/busybox mkdir /memory/upper /memory/work
/busybox mount -t overlay -o lowerdir=/host,upperdir=/memory/upper,workdir=/memory/work root /guest
/busybox mount -t proc proc /guest/proc
/busybox mount -t sysfs sysfs /guest/sys
/busybox mount -t devtmpfs devtmpfs /guest/dev
/busybox mount -t cgroup2 cgroup2 /guest/sys/fs/cgroup
/busybox mount -t tmpfs -o mode=755 tmpfs /guest/run
/busybox mkdir /guest/run/lock
/busybox ip link set lo up
/busybox cp /busybox /guest/run/busybox
eval "exec /busybox switch_root /guest $pid_1"
