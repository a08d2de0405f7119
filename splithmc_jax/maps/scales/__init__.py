"""Scale layers, which follow the parameters that set the widths of others."""
