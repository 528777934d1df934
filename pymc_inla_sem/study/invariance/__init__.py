"""Whether items measure the same thing in several groups, or at several waves."""
