//! Backup, restore and upkeep.
