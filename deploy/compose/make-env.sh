#!/bin/sh
# Writes random secrets for docker-compose.yml to .env, or to the file named, readable by its owner alone.
set -eu

file=${1:-$(dirname "$0")/../../.env}
if [ -e "$file" ]; then
    # Postgres keeps the password that it was first started with.
    echo "error: $file exists, and new secrets would lock the gateways out of their database" >&2
    exit 1
fi

umask 077
for name in POSTGRES_PASSWORD REDIS_PASSWORD SEQGATE_API_KEY SEQGATE_JWT_SECRET; do
    echo "$name=$(od -An -vN32 -tx1 /dev/urandom | tr -d ' \n')"
done >"$file"
echo "Wrote $file. Its SEQGATE_API_KEY signs you in to the page at /."
