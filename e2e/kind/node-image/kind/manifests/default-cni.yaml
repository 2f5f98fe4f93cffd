# kind applies this file, and needs an object in it. The pods' network has no daemon: see /usr/local/bin/boot.
apiVersion: v1
kind: ConfigMap
metadata: {name: no-network-daemon, namespace: kube-system}
