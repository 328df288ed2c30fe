"""Several boxes: field nodes measure, and a hub adjusts. The broker joins them."""
