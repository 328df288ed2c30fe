"""The one weighted least-squares core."""
