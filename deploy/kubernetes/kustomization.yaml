apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: flowq
resources:
  - coordinator.yaml
  - flower.yaml
  - gpu-workers.yaml
  - cpu-workers.yaml
  - scaling.yaml
# Name the images that you built and pushed. These names resolve nowhere, so that nobody else's is pulled.
images:
  - name: flowq
    newName: your-registry.invalid/flowq
    newTag: 0.2.0
  - name: flowq-gpu
    newName: your-registry.invalid/flowq-gpu
    newTag: 0.2.0
