#!/bin/sh
# An example scale_out_command, for a daemon that runs under systemd with scale-out.conf:
#   start-replica.sh SPARE_CORE PER_MBYTE_S PROGRAM [ARGUMENT...]
# It runs PROGRAM as a replica, on SPARE_CORE if no working core has room.
set -eu
spare_core=$1 per_mbyte_s=$2
shift 2
core=$NFVPERMIT_CORE
[ "$core" != new ] || core=$spare_core
name=replica-$(date +%s)-$$

# In a unit of its own, the replica is outside the daemon's sandbox and outlives the daemon.
systemd-run --quiet --collect --unit "$name" --property CPUWeight=100 --service-type exec "$@"

# Steer traffic to it here. What the sandbox forbids can go through `systemd-run --wait`.

cat >>nfvpermit.toml <<ELEMENT

[[scheduler.element]] # a replica of $NFVPERMIT_ELEMENT
name = "$name"
unit = "$name"
core = $core
per_mbyte_s = $per_mbyte_s
ELEMENT
nfvpermit reload
