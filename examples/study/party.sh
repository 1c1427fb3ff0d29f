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

# A real owner reads what `study check` prints, and then gives the digest by hand.
checked=$(sdgmm study check /study/study.toml --json)
digest=$(echo "$checked" | python -c 'import json, sys; print(json.load(sys.stdin)["digest"])')

sdgmm study run /study/study.toml --as "$name" --private-key "$name.key" --approve "$digest" "$@"
if [ -e results.json ]; then
    sdgmm study show results.json
fi
