"""Neural posterior estimation: the whole density, by Wei and Jiang's loss C3."""
