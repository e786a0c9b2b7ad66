#!/bin/sh
# The machine's first process. Should it end, the kernel panics, and there is no verdict.
set -e
export PATH=/bin:/sbin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
modprobe --all tun virtio_pci virtio_net ppp_generic
uname -sr

verdict=passed
suite() {
    "$@" || verdict=failed
}
. /suites
tainted=$(cat /proc/sys/kernel/tainted)
if [ $tainted != 0 ]; then
    echo "The kernel has found a fault, and is tainted: $tainted"
    verdict=failed
fi
echo $verdict > /dev/ttyS1
echo b > /proc/sysrq-trigger
