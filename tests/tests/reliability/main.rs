//! No page is lost, wrong or leaked, whatever happens around the daemon.

mod confinement;
mod damage;
mod full;
mod kills;
mod limits;
mod secrecy;
