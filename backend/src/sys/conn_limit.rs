//! Serving a bounded number of connections at once.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

/// Serves each connection in a task of its own. Those past `most` are closed at once.
pub async fn each<S, A, F>(what: &str, most: usize, accept: impl Fn() -> F, serve: impl Fn(S) -> A)
where
    F: Future<Output = io::Result<S>>,
    A: Future + Send + 'static,
{
    let places = Arc::new(Semaphore::new(most));
    loop {
        match accept().await {
            Ok(stream) => {
                if let Ok(place) = Arc::clone(&places).try_acquire_owned() {
                    let serving = serve(stream);
                    tokio::spawn(async move {
                        // A client that is slow or talks nonsense is its own concern.
                        let _ = serving.await;
                        drop(place);
                    });
                }
            }
            Err(error) => {
                log::warn!("cannot accept a {what} connection: {error}");
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        }
    }
}
