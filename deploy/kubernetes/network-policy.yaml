# Only the cluster's own pods, the operator, and pods labelled as clients may connect to it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dsspline
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: dsspline
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: dsspline
        - podSelector:
            matchLabels:
              dsspline/client: "true"
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
