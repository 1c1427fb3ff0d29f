"""The steps from numbers to shares, and from answers back to residues. Nothing here touches a socket."""
