"""The systems that single studies compare, and what they cost on a device."""
