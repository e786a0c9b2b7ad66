#!/bin/sh
# Makes an authority, a certificate for etcd's members and one for the agents, in the current directory.
# Usage: certificates.sh ADDRESS-OF-EACH-ETCD-MEMBER...
set -eu
umask 077
names=$(printf 'IP:%s,' "$@")

issue() {
    name=$1
    shift
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 3650 \
        -subj "/CN=$name" -keyout "$name.key" -out "$name.crt" "$@"
}

issue ca
issue etcd -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext "subjectAltName=${names%,}"
issue roamcast -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext extendedKeyUsage=clientAuth
