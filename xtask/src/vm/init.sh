#!/bin/sh
# The machine's first process. Should it end, the kernel panics, and there is no verdict.
set -e
export PATH=/bin:/sbin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
modprobe tun
uname -sr

verdict=passed
suite() {
    "$@" || verdict=failed
}
. /suites
echo $verdict > /dev/ttyS1
echo b > /proc/sysrq-trigger
