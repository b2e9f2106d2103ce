#!/bin/sh
# A measuring command for `nfvpermit profile cpu --dry-run`. It measures nothing: it prints the
# MB/s that the CoCo paper's header classifier serves with this share of a core.
LC_ALL=C exec awk -v share="$NFVPERMIT_CPU_SHARE" 'BEGIN { print (share - 0.00048) / 0.0042 }'
