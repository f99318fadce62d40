"""What every stage needs of torch and of the process, and nothing of CRFs."""
