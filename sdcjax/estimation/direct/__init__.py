"""Direct training of an SDCHMM from its tying structure (Mak and Bocchieri, 2001)."""
