"""Plans and schedules Kubernetes clusters. The command line is the public interface."""
