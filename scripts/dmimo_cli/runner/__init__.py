"""Many runs, on the local cores or a cluster. Every command that measures policies goes through here."""
