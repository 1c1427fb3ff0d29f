#!/bin/sh
# Start a worker under Compose. Replica 1 answers SLOW_SECONDS late, so that there is one straggler at any scale.
set -eu

# Compose gives every replica the same settings. Only Docker's DNS knows the container's name, PROJECT-worker-1.NETWORK,
# and it is asked directly because /etc/hosts would answer first, with the container's ID.
case "$(getent --service dns hosts "$(hostname -i | cut -d ' ' -f 1)")" in
*[-_]worker[-_]1.*) set -- "$@" --delay "$SLOW_SECONDS" ;;
esac
exec sdgmm worker "$@"
