"""The search for very many means, on a sample in files that threads or workers regroup."""
