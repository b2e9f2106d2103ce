#!/bin/sh
# Makes systemd the guest's pid 1, with the command line $1 as its one service.
set -e
# Hide the host's own units and journal, and the marks by which systemd would see a container.
for folder in /etc/systemd /var/log /lib/systemd/system-generators /lib/systemd/system/*.wants; do
    /run/busybox mount -t tmpfs -o mode=755 tmpfs "$folder"
done
export container=
/run/busybox mkdir /etc/systemd/system
/run/busybox cat >/etc/systemd/system/agent.service <<UNIT
[Unit]
DefaultDependencies=no
Wants=systemd-journald.service
After=systemd-journald.service
FailureAction=poweroff-immediate
[Service]
PassEnvironment=PYTHONPYCACHEPREFIX PYTHONPATH LANG
StandardError=tty
TTYPath=/dev/console
ExecStart=$1
UNIT
exec /lib/systemd/systemd --unit=agent.service
