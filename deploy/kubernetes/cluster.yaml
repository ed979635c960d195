# A cluster for the Dask operator. Set both images to the one built from deploy/Dockerfile, then:
#
#   kubectl apply -f deploy/kubernetes/
#   kubectl port-forward service/dsspline-scheduler 8786 8787
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: dsspline
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
      containers:
        - name: scheduler
          image: dsspline:0.2.0
          args: [dask, scheduler]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 5
          # The solve runs here, so this memory bounds the knots or the mesh.
          resources:
            requests: {cpu: "2", memory: 16Gi}
            limits: {memory: 16Gi}
    service:
      # Whoever reaches the scheduler can run code: never NodePort or LoadBalancer.
      type: ClusterIP
      selector:
        dask.org/cluster-name: dsspline
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 8
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
      containers:
        - name: worker
          image: dsspline:0.2.0
          args:
            - dask
            - worker
            - --name=$(DASK_WORKER_NAME)
            - --nthreads=1
            - --memory-limit=2GiB
          # AWS_ACCESS_KEY_ID and the like, for data on S3.
          envFrom:
            - secretRef: {name: dsspline-s3, optional: true}
          resources:
            requests: {cpu: "1", memory: 2560Mi}
            limits: {memory: 2560Mi}
