#!/bin/sh
# A measuring command with no VNF behind it, for trying `nfvpermit profile table --dry-run`.
# It makes up a throughput in Gbps from the setting, which a real one has no need to know.
by_cache=$((NFVPERMIT_LLC_WAYS * 1700))
by_bandwidth=$((NFVPERMIT_MBA_PERCENT * 150 + NFVPERMIT_LLC_WAYS * 600))
mbps=$((by_cache < by_bandwidth ? by_cache : by_bandwidth))
echo "$((mbps < 10000 ? mbps : 10000))e-3"
