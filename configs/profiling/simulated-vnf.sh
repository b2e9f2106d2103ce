#!/bin/sh
# A measuring command with no VNF behind it, for trying `nfvpermit profile table --dry-run`.
# It makes up a throughput in Gbps from the setting, which a real one has no need to know.
# A resource that the host does not manage is given as 0.
ways=$((NFVPERMIT_LLC_WAYS > 0 ? NFVPERMIT_LLC_WAYS : 11))
percent=$((NFVPERMIT_MBA_PERCENT > 0 ? NFVPERMIT_MBA_PERCENT : 100))
by_cache=$((ways * 1700))
by_bandwidth=$((percent * 150 + ways * 600))
mbps=$((by_cache < by_bandwidth ? by_cache : by_bandwidth))
echo "$((mbps < 10000 ? mbps : 10000))e-3"
