# One analysis, on a cluster that the operator starts for it and removes afterwards.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: blast-job
spec:
  job:
    spec:
      # Kubernetes would restart for ever, and the operator removes the workers only at the end.
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: job
          image: blast-dask:latest  # EDIT: your image, the same in every pod
          imagePullPolicy: IfNotPresent
          args:
            - sh
            - -c
            # Each attempt resumes. Statuses 1 and 2 mean bad input, which would only fail again.
            - |
              for attempt in 1 2 3; do
                blast-dask "$@" --scheduler="$DASK_SCHEDULER_ADDRESS"
                status=$?
                [ "$status" -le 2 ] && break
                echo "Attempt $attempt of 3 ended with status $status." >&2
              done
              exit "$status"
            - blast-dask
            # EDIT: the arguments of blast-dask, with paths under /data or s3:// URLs.
            - analyze
            - /data/study_1.tsv
            - /data/study_2.tsv
            - --output=/data/results
            - --skip-finished
            # Or, for a fit alone:
            # - fit
            # - /data/studies.zarr
            # - --output=/data/fit.zarr
            # - --skip-finished
          resources:
            requests: {cpu: "1", memory: 8Gi}
            limits: {cpu: "1", memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          env:
            # The scheduler's pod may start later than this one.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 600s}
          envFrom:
            - secretRef: {name: blast-dask-storage, optional: true}
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: blast-dask-data}
  cluster:
    spec:
      worker:
        replicas: 4  # EDIT
        spec:
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: worker
              image: blast-dask:latest  # EDIT: your image, the same in every pod
              imagePullPolicy: IfNotPresent
              args:
                - dask
                - worker
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=2  # EDIT: with the CPU limit below
                - --memory-limit=8GiB  # EDIT: with the memory limit below
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              env:
                # Dask's default returns each block's memory to the system, to be faulted in anew.
                - {name: MALLOC_TRIM_THRESHOLD_, value: "67108864"}
                - {name: MALLOC_MMAP_THRESHOLD_, value: "33554432"}
              envFrom:
                - secretRef: {name: blast-dask-storage, optional: true}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: blast-dask-data}
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: scheduler
              image: blast-dask:latest  # EDIT: your image, the same in every pod
              imagePullPolicy: IfNotPresent
              args:
                - dask
                - scheduler
                - --port=8786
                - --no-dashboard
                - --dashboard-address=:8787  # the operator asks this port which workers to retire
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {cpu: "1", memory: 4Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              ports:
                - {name: tcp-comm, containerPort: 8786}
                - {name: http-dashboard, containerPort: 8787}
              readinessProbe:
                tcpSocket: {port: tcp-comm}
              envFrom:
                - secretRef: {name: blast-dask-storage, optional: true}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: blast-dask-data}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: blast-job
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
