# One of etcd's three members. On the other two, change the name and the four URLs of its own.
# Run it with `etcd --config-file /etc/etcd/etcd.yml`.
name: etcd1
listen-client-urls: https://198.18.0.201:2379
advertise-client-urls: https://198.18.0.201:2379
listen-peer-urls: https://198.18.0.201:2380
initial-advertise-peer-urls: https://198.18.0.201:2380

initial-cluster: etcd1=https://198.18.0.201:2380,etcd2=https://198.18.0.202:2380,etcd3=https://198.18.0.203:2380
initial-cluster-token: roamcast
data-dir: /var/lib/etcd/roamcast

# Each registration makes a revision, and without compaction they would fill the quota.
auto-compaction-mode: periodic
auto-compaction-retention: 5m
quota-backend-bytes: 8589934592

# A member that has been cut off does not unseat the leader when it returns.
pre-vote: true

client-transport-security:
  client-cert-auth: true
  trusted-ca-file: /etc/etcd/ca.crt
  cert-file: /etc/etcd/etcd.crt
  key-file: /etc/etcd/etcd.key
peer-transport-security:
  client-cert-auth: true
  trusted-ca-file: /etc/etcd/ca.crt
  cert-file: /etc/etcd/etcd.crt
  key-file: /etc/etcd/etcd.key
