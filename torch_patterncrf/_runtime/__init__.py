"""What every stage needs from torch and from the process. Nothing in this folder knows about CRFs."""
