# One fit. The name gipca-fit also names the run's folder: replace it everywhere for another run.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: gipca-fit
spec:
  job:
    spec:
      # The default would restart the runner for ever on bad input.
      restartPolicy: Never
      terminationGracePeriodSeconds: 120
      securityContext: &user
        runAsNonRoot: true
        fsGroup: 1000
      containers:
        - name: runner
          image: &image gipca-dask:local
          args:
            - gipca
            - fit
            - /data/job.toml
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
            - --checkpoint=/data/runs/gipca-fit/checkpoint
            - --out=/data/runs/gipca-fit/model.zarr
          env: &patience
            # The scheduler's pod may be the last to start.
            - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
              value: 600s
          resources:
            requests: { cpu: "1", memory: 4Gi }
            limits: { memory: 4Gi }
          volumeMounts: &mounts
            - { name: data, mountPath: /data }
      volumes: &volumes
        - name: data
          persistentVolumeClaim: { claimName: gipca-data }
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          securityContext: *user
          containers:
            - name: worker
              image: *image
              args:
                - dask
                - worker
                - $(DASK_SCHEDULER_ADDRESS)
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=1
                - --memory-limit=4GiB
                - --no-dashboard
              env: *patience
              resources:
                requests: { cpu: "1", memory: 4Gi }
                limits: { memory: 4Gi }
              volumeMounts: *mounts
          volumes: *volumes
      scheduler:
        spec:
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler, --no-dashboard]
              ports:
                - { name: tcp-comm, containerPort: 8786, protocol: TCP }
                - { name: http-dashboard, containerPort: 8787, protocol: TCP }
              readinessProbe:
                httpGet: { port: http-dashboard, path: /health }
                periodSeconds: 5
              resources:
                requests: { cpu: "1", memory: 4Gi }
                limits: { memory: 4Gi }
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: gipca-fit
            dask.org/component: scheduler
          ports:
            - { name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm }
            - { name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard }
