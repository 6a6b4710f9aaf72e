# One run on Kubernetes, for the Dask operator, with mutual TLS. It needs the image in a registry,
# a ReadWriteMany volume claim `sparseap-data` that holds graph.store, and the certificates:
#
#   ./certificates.sh tls /etc/dask
#   kubectl create secret generic sparseap-tls --from-file=tls
#   kubectl apply -f daskjob.yaml
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: sparseap
spec:
  job:
    spec:
      # The operator frees the cluster only when this pod ends, which OnFailure would never let it.
      restartPolicy: Never
      terminationGracePeriodSeconds: 300
      securityContext: &security { runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000 }
      volumes: &volumes
        - { name: tls, secret: { secretName: sparseap-tls } }
        - { name: data, persistentVolumeClaim: { claimName: sparseap-data } }
      containers:
        - name: job
          image: &image registry.example/sparseap:0.1.0
          # Up to five tries, each from the latest checkpoint, once the workers are there.
          # Status 2 is for bad input or too little memory, which no further try would mend.
          command:
            - sh
            - -c
            - |
              run() { "$@" & child=$!; wait "$child"; }
              trap 'kill "$child"; wait "$child"; exit 1' TERM
              for _ in 1 2 3 4 5; do
                run python -c "import distributed
              distributed.Client(timeout=900).wait_for_workers(4, timeout=900)" || exit 1
                run "$@"
                status=$?
                case $status in 0 | 2) break ;; esac
              done
              exit "$status"
            - sh
          args:
            - sparseap
            - cluster
            - /data/graph.store
            - --output=/data/clusters.parquet
            - --checkpoint=/data/checkpoint
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
          # The operator's own value would say tcp://.
          env: &env
            - { name: DASK_SCHEDULER_ADDRESS, value: "tls://sparseap-scheduler:8786" }
          volumeMounts: &mounts
            - { name: tls, mountPath: /etc/dask, readOnly: true }
            - { name: data, mountPath: /data }
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          securityContext: *security
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              args:
                - dask
                - worker
                - $(DASK_SCHEDULER_ADDRESS)
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=4
                - --memory-limit=1.0 # All of the container's.
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
              env: *env
              resources: { limits: { cpu: "4", memory: 16Gi } }
              volumeMounts: *mounts
      scheduler:
        spec:
          securityContext: *security
          volumes: *volumes
          containers:
            - name: scheduler
              image: *image
              args:
                - dask
                - scheduler
                - --protocol=tls
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
              ports:
                - { name: tcp-comm, containerPort: 8786, protocol: TCP }
              readinessProbe: { tcpSocket: { port: tcp-comm } }
              volumeMounts: *mounts
        service:
          type: ClusterIP
          selector: { dask.org/cluster-name: sparseap, dask.org/component: scheduler }
          ports:
            - { name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm }
