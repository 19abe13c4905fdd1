# Submit daskjob.yaml every week under a dated name, so that each run has its own checkpoint and model.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: gipca-weekly
spec:
  schedule: "0 2 * * 0"
  jobTemplate:
    spec:
      template:
        spec:
          serviceAccountName: gipca-submitter
          restartPolicy: OnFailure
          containers:
            - name: submit
              image: alpine/k8s:1.34.1 # any image with sh, sed and kubectl
              command:
                - sh
                - -c
                - sed "s/gipca-fit/gipca-fit-`date +%Y%m%d`/" /manifest/daskjob.yaml | kubectl apply -f -
              volumeMounts:
                - { name: manifest, mountPath: /manifest }
          volumes:
            - name: manifest
              configMap: { name: gipca-daskjob }
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: gipca-submitter
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: gipca-submitter
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    verbs: [get, create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: gipca-submitter
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: gipca-submitter
subjects:
  - kind: ServiceAccount
    name: gipca-submitter
