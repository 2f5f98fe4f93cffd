# shellcheck shell=bash
# The control plane, and the network namespace that it shares with the name server and the nodes' bridge.
#
# That namespace is every node's gateway and owns the address of the `kubernetes` Service, where the API server
# listens itself. iorm's only other Service in use is headless, so the nodes run no kube-proxy.

GATEWAY=10.90.0.1
API_SERVICE=10.92.0.1

make_network() {
    ip netns add "$PREFIX"
    ip -netns "$PREFIX" -batch - <<EOF
link set lo up
link add name switch type bridge
address add $GATEWAY/24 dev switch
address add $API_SERVICE/32 dev lo
link set switch up
EOF
    do_run sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
}

# add_user FILE USER GROUP
add_user() {
    local token
    token=$(openssl rand -hex 24)
    echo "$token,$2,$2,$3" >>"$STATE/pki/tokens.csv"
    cat >"$STATE/pki/$1.kubeconfig" <<EOF
apiVersion: v1
kind: Config
clusters:
  - name: $PREFIX
    cluster:
      server: https://$GATEWAY
      certificate-authority-data: $(base64 --wrap=0 "$STATE/pki/ca.crt")
users:
  - name: $1
    user:
      token: "$token"
contexts:
  - name: $PREFIX
    context: {cluster: $PREFIX, user: $1}
current-context: $PREFIX
EOF
}

# The server's certificate has an authority of its own: rustls refuses one that signs itself.
make_credentials() {
    local pki=$STATE/pki number
    local new_key=(-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30)
    {
        openssl req -x509 "${new_key[@]}" -subj "/CN=$PREFIX" -keyout "$pki/ca.key" -out "$pki/ca.crt"
        openssl req -x509 "${new_key[@]}" -subj /CN=kube-apiserver -CA "$pki/ca.crt" -CAkey "$pki/ca.key" \
            -addext basicConstraints=critical,CA:FALSE \
            -addext "subjectAltName=DNS:kubernetes.default.svc,IP:$GATEWAY,IP:$API_SERVICE" \
            -keyout "$pki/api.key" -out "$pki/api.crt"
        openssl ecparam -name prime256v1 -genkey -noout -out "$pki/tokens.key"
    } &>"$STATE/log/openssl.log"
    add_user admin admin system:masters
    for ((number = 1; number <= $1; number++)); do add_user "n$number" "system:node:n$number" system:nodes; done
}

start_api_server() {
    start_daemon kube-apiserver kube-apiserver \
        --etcd-servers=http://127.0.0.1:2379 \
        --advertise-address=$GATEWAY --secure-port=443 --service-cluster-ip-range=${API_SERVICE%.*}.0/24 \
        --tls-cert-file=pki/api.crt --tls-private-key-file=pki/api.key \
        --token-auth-file=pki/tokens.csv --authorization-mode=Node,RBAC \
        --service-account-issuer=https://kubernetes.default.svc \
        --service-account-key-file=pki/tokens.key --service-account-signing-key-file=pki/tokens.key \
        --enable-admission-plugins=NodeRestriction --allow-privileged=true \
        "--admission-control-config-file=$LOCAL/admission.yaml" \
        --kubelet-preferred-address-types=InternalIP
    retry 180 do_run kubectl get --raw=/readyz
}

start_control_plane() {
    local client=(--kubeconfig=pki/admin.kubeconfig --leader-elect=false --secure-port=0)
    start_daemon etcd etcd --data-dir=etcd --unsafe-no-fsync --log-level=warn
    start_api_server
    # The long grace period keeps nodes Ready across a test that stops the API server.
    start_daemon kube-controller-manager kube-controller-manager "${client[@]}" \
        --root-ca-file=pki/ca.crt --service-account-private-key-file=pki/tokens.key \
        --flex-volume-plugin-dir="$STATE/flexvolume" --node-monitor-grace-period=5m \
        --pvclaimbinder-sync-period=1s --kube-api-qps=200 --kube-api-burst=400
    start_daemon kube-scheduler kube-scheduler "${client[@]}"
    cat >"$STATE/Corefile" <<EOF
cluster.local {
    kubernetes {
        kubeconfig pki/admin.kubeconfig
    }
    errors
}
EOF
    start_daemon coredns coredns -conf Corefile
}
