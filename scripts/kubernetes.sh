# shellcheck shell=bash
# A Kubernetes of one machine, made of its own programs, for the place that `run_apart` makes.

host_ip=10.244.0.1
pod_network=10.244.0.0/24

install_kubernetes() {
  from_conda kube-apiserver:kubernetes-server kubelet:kubernetes-node kubectl:kubernetes-client coredns:coredns
  is_apart || scripts/install-prerequisites containerd:containerd runc:runc etcd:etcd-server ip:iproute2 \
    iptables:iptables conntrack:conntrack openssl:openssl catatonit:catatonit \
    /usr/lib/cni/bridge:containernetworking-plugins
}

daemon() {
  "$@" >"${work:?}/$1.log" 2>&1 &
}

# The kubelet has fixed paths, and would change settings of the whole kernel that are not as it likes.
shield_machine() {
  local path
  for path in /var/lib /var/log; do
    mkdir -p "$work$path"
    mount --bind "$work$path" $path
  done
  for path in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
    kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
    echo "${path#*=}" >"$work/${path//\//.}"
    [ ! -e "/proc/sys/${path%=*}" ] || mount --bind "$work/${path//\//.}" "/proc/sys/${path%=*}"
  done
}

start_control_plane() {
  local token
  token=$(openssl rand -hex 16)
  echo "$token,admin,admin,system:masters" >"$work/tokens"
  openssl genrsa -out "$work/accounts.key" 2048
  daemon etcd --data-dir /run/etcd
  daemon kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address $host_ip \
    --cert-dir "$work/apiserver" --token-auth-file "$work/tokens" --service-cluster-ip-range 10.96.0.0/24 \
    --service-account-issuer https://kubernetes.default.svc --kubelet-preferred-address-types InternalIP \
    --service-account-key-file "$work/accounts.key" --service-account-signing-key-file "$work/accounts.key"
  export KUBECONFIG=$work/kubeconfig KUBECACHEDIR=$work/cache
  cat >"$KUBECONFIG" <<END
---
{ apiVersion: v1, kind: Config, current-context: it,
  clusters: [{ name: it, cluster: { server: "https://$host_ip:6443", certificate-authority: $work/apiserver/apiserver.crt } }],
  users: [{ name: it, user: { token: "$token" } }],
  contexts: [{ name: it, context: { cluster: it, user: it } }] }
END
  eventually "the API server is ready" kubectl get --raw /readyz
  daemon kube-controller-manager --kubeconfig "$KUBECONFIG" --leader-elect=false \
    --flex-volume-plugin-dir "$work/plugins"
  daemon kube-scheduler --kubeconfig "$KUBECONFIG" --leader-elect=false
}

# Answers are kept twice as long as is usual, so that no rolling update gets by on luck.
start_names() {
  cat >"$work/Corefile" <<END
.:53 {
  bind $host_ip
  kubernetes cluster.local {
    kubeconfig $KUBECONFIG it
    ttl 60
  }
  cache 60
}
END
  daemon coredns -conf "$work/Corefile"
  printf 'nameserver %s\nsearch default.svc.cluster.local\noptions ndots:5\n' $host_ip >"$work/resolv.conf"
  mount --bind "$work/resolv.conf" /etc/resolv.conf
}

start_worker() {
  mkdir "$work/cni"
  cat >"$work/cni/pods.conflist" <<END
{ "cniVersion": "0.4.0", "name": "pods", "plugins": [{ "type": "bridge", "bridge": "pods", "isDefaultGateway": true,
  "hairpinMode": true, "ipam": { "type": "host-local", "subnet": "$pod_network" } }] }
END
  cat >"$work/containerd.toml" <<END
version = 2
root = "/run/containerd-root"
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:latest"
restrict_oom_score_adj = true
disable_apparmor = true
cni = { bin_dir = "/usr/lib/cni", conf_dir = "$work/cni" }
END
  daemon containerd --config "$work/containerd.toml"
  eventually "containerd listens" ctr version
  cat >"$work/kubelet.yaml" <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: { anonymous: { enabled: true }, webhook: { enabled: false } }
authorization: { mode: AlwaysAllow }
clusterDNS: [$host_ip]
clusterDomain: cluster.local
resolvConf: ""
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
volumePluginDir: $work/plugins
oomScoreAdj: 0
failSwapOn: false
failCgroupV1: false
imageGCHighThresholdPercent: 100
evictionHard: { memory.available: 100Mi }
END
  daemon kubelet --kubeconfig "$KUBECONFIG" --config "$work/kubelet.yaml" --hostname-override worker --node-ip $host_ip
  daemon kube-proxy --kubeconfig "$KUBECONFIG" --hostname-override worker --cluster-cidr $pod_network \
    --conntrack-max-per-core 0 --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0 \
    --oom-score-adj 0
  eventually "the worker is ready" kubectl wait --for condition=Ready node/worker
}

# Gives the worker an image of the store under another name: load_image NAME AS
load_image() {
  buildah push --quiet "localhost/$1" "docker-archive:$work/image.tar:$2"
  ctr --namespace k8s.io images import "$work/image.tar" >/dev/null
  rm "$work/image.tar"
}

# Local volumes for so many claims.
offer_volumes() {
  local number
  for number in $(seq "$1"); do
    mkdir "$work/volume-$number"
    kubectl create --filename - >/dev/null <<END
apiVersion: v1
kind: PersistentVolume
metadata: { name: volume-$number }
spec:
  capacity: { storage: 1Ti }
  accessModes: [ReadWriteOnce]
  local: { path: $work/volume-$number }
  nodeAffinity:
    required: { nodeSelectorTerms: [{ matchExpressions: [{ key: kubernetes.io/os, operator: Exists }] }] }
END
  done
}

start_kubernetes() {
  unset {http,https,all}_proxy {HTTP,HTTPS,ALL}_PROXY
  install -D "$(command -v catatonit)" "$work/pause/pause"
  build pause --quiet --file - "$work/pause" >/dev/null <<'END'
FROM scratch
COPY pause /pause
ENTRYPOINT ["/pause", "-P"]
END
  shield_machine
  ip link add pods type bridge
  ip address add $host_ip/24 dev pods
  ip link set pods up
  ip route add default dev pods
  start_control_plane
  start_names
  start_worker
  load_image pause localhost/pause:latest
}
