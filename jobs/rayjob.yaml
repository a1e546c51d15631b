# A seed sweep on Kubernetes, with the KubeRay operator: kubectl apply -f jobs/rayjob.yaml
# Not run by this project's tests, which have no Kubernetes. Set the image, the bucket and its secret.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: pc-rllib-sweep
spec:
  entrypoint: pc-rllib evaluate paper-1 --controllers all --seeds 1-10 --workers 16 --out s3://YOUR-BUCKET/paper-1
  shutdownAfterJobFinishes: true
  # A second try runs only the episodes that are missing.
  backoffLimit: 2
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    authOptions:
      mode: token
    headGroupSpec:
      # The head keeps its CPU for the driver.
      rayStartParams: {num-cpus: "0"}
      template:
        spec:
          containers:
            - name: head
              image: YOUR-REGISTRY/pc-rllib
              envFrom:
                - secretRef: {name: YOUR-BUCKET-CREDENTIALS}
              resources:
                limits: {cpu: "2", memory: 6Gi}
    workerGroupSpecs:
      - groupName: sumo
        replicas: 1
        minReplicas: 0
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: YOUR-REGISTRY/pc-rllib
                resources:
                  limits: {cpu: "4", memory: 6Gi}
