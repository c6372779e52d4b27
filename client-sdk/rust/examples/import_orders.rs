//! A job that turns a file of orders into notifications exactly once, however often it is killed or started.
//!
//! Each line, such as `{"order":"A1","user":"42","shop":"7","total":2999}`, becomes one event for the buyer
//! and one for the shop. The file offset is committed with the events, so the job keeps no state of its own.
//!
//! ```sh
//! export SEQGATE_URL=$(cat seqgate-data/url) SEQGATE_API_KEY=$(cat seqgate-data/api-key)
//! cargo run -p seqgate-client --example import_orders -- client-sdk/rust/examples/orders.jsonl
//! ```

use std::{
    env,
    error::Error,
    fs::File,
    io::{BufRead, BufReader, Seek, SeekFrom},
    process::ExitCode,
};

use seqgate_client::{NewEvent, Publisher};
use serde::{Deserialize, Serialize};

const ORDERS_IN_A_BATCH: usize = 50;

#[derive(Serialize, Deserialize)]
struct Order {
    order: String,
    user: String,
    shop: String,
    total: u64,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match import().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn import() -> Result<(), Box<dyn Error>> {
    let path = env::args().nth(1).ok_or("name the file of orders")?;
    let mut source = BufReader::new(File::open(&path).map_err(|error| format!("{path}: {error}"))?);
    let url = env::var("SEQGATE_URL").unwrap_or_else(|_| "http://127.0.0.1:8080".into());
    let api_key = env::var("SEQGATE_API_KEY").map_err(|_| "set SEQGATE_API_KEY")?;

    // From here on, any older copy of this job is refused.
    let mut producer = Publisher::new(&url, api_key)?.producer("import-orders").await?;
    let offset = source.seek(SeekFrom::Start(producer.checkpoint().map_or(Ok(0), str::parse)?))?;
    println!("epoch {} starts at byte {offset}", producer.epoch());

    loop {
        let events = next_batch(&mut source)?;
        if events.is_empty() {
            return Ok(());
        }
        let offset = source.stream_position()?;
        producer.commit(&events, Some(&offset.to_string())).await?;
        println!("committed up to byte {offset}");
    }
}

fn next_batch(source: &mut BufReader<File>) -> Result<Vec<NewEvent>, Box<dyn Error>> {
    let mut events = Vec::new();
    let lines = source.lines().filter(|line| !line.as_ref().is_ok_and(|line| line.trim().is_empty()));
    for line in lines.take(ORDERS_IN_A_BATCH) {
        let line = line?;
        let order: Order = serde_json::from_str(&line).map_err(|error| format!("{error}, in {line:?}"))?;
        events.push(NewEvent::new(&format!("user:{}", order.user), "order.confirmed", &order)?);
        events.push(NewEvent::new(&format!("shop:{}", order.shop), "order.received", &order)?);
    }
    Ok(events)
}
