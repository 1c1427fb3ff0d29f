#!/bin/sh
# One party, in its container: party.sh NAME [FLAG...]. The shared folder /study stands for sending certificates around.
set -eu
name=$1
shift

cd /private
[ -e "$name.key" ] || sdgmm study key "$name" > /dev/null
cp "$name.pem" "/study/$name.new"
mv "/study/$name.new" "/study/$name.pem"
until [ -e /study/hospital.pem ] && [ -e /study/insurer.pem ] && [ -e /study/university.pem ]; do
    sleep 0.2
done

sdgmm study run /study/study.toml --as "$name" --private-key "$name.key" --listen 0.0.0.0:50051 "$@"
if [ -e summary.json ]; then
    sdgmm regress summary.json --target cost
fi
