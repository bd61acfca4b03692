"""The radio links: the only place where the true channel meets a decision."""
