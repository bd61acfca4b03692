"""The base station: its CSI store, scheduler, precoder and link adaptation."""
