"""The web page, its JSON API, and the reports that share its charts."""
