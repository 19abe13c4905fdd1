"""The public interface: labels in, labels out."""
