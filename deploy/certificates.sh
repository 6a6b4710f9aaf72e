#!/bin/sh
# Make a folder of certificates, with the Dask configuration that requires them.
#
#   certificates.sh FOLDER [PATH_WHERE_IT_IS_USED]
#
# Then set DASK_CONFIG to that folder for the scheduler, the workers and the client. Whoever can
# read it can run code on the cluster. The authority's key is thrown away: to renew, make a new one.
set -eu
folder=${1:?usage: certificates.sh FOLDER [PATH_WHERE_IT_IS_USED]}
umask 077
mkdir "$folder"
cd "$folder"
where=${2:-$PWD}

certify() {
    name=$1
    shift
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 \
        -subj "/CN=sparseap $name" -keyout "$name.key" -out "$name.pem" "$@" 2>log ||
        { cat log >&2; exit 1; }
    rm log
}

certify ca -addext keyUsage=critical,keyCertSign
cat >dask.yaml <<END
distributed:
  comm:
    default-scheme: tls
    require-encryption: true
    tls:
      ca-file: "$where/ca.pem"
END
for role in scheduler worker client; do
    certify $role -CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE
    echo "      $role: {cert: \"$where/$role.pem\", key: \"$where/$role.key\"}" >>dask.yaml
done
rm ca.key
