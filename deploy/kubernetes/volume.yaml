# The folder /data of every pod. With a bucket instead, remove the pods' volumes and volumeMounts.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: blast-dask-data
spec:
  # EDIT: add a storageClassName if the default class cannot be mounted on many nodes.
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 200Gi  # EDIT
