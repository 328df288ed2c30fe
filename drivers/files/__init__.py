"""Readers and writers of surveyors' files."""
