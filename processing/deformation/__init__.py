"""What moved, by how much, and how sure we are."""
