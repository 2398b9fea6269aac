"""What a scan has shown of its coils, its field and its gradients."""
