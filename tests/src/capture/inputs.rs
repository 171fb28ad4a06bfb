//! Seeded input files for the workloads.
//!
//! Words, customers, products and URLs are drawn by Zipf's law, as they occur
//! in real data: a few all the time, and most of them rarely.

use fastrand::Rng;
use serde_json::json;

const COMMON_WORDS: &str = "the of and to a in is that for it as was with be by on not this are or \
    from at which but have an they you were their one all we can has there been if more when will \
    would who so no time people year work first new use way may only other over after also between \
    system number part place market report service water city group problem change order price";
const ONSETS: &str = "b c d f g h l m n p r s t v w br ch cl cr dr fl gr pl pr sh sp st th tr";
const RHYMES: &str = "a e i o an ar at ea el en er es et ic il in is it ol on or ou un ur";
const ENDINGS: [&str; 10] = ["", "", "", "s", "ed", "ing", "tion", "ly", "ment", "al"];
const VOCABULARY: usize = 40_000;

/// Articles, one a line: number, time, author, tags, title and body, between tabs.
pub fn articles(seed: u64, count: usize) -> String {
    Source::lines(seed, count, |source, number| {
        let time = source.tick(3600);
        let author = source.zipf(2000);
        let tags: Vec<_> = (0..source.rng.usize(1..5))
            .map(|_| {
                let tag = source.zipf(500);
                source.name("tag", tag).to_owned()
            })
            .collect();
        let title = source.sentence();
        let body: Vec<_> = (0..source.rng.usize(3..25))
            .map(|_| source.sentence())
            .collect();
        let (author, tags, body) = (source.person(author), tags.join(","), body.join(" "));
        format!("{number}\t{time}\t{author}\t{tags}\t{title}\t{body}")
    })
}

/// A web server's log: address, time, request, status, size, referrer and browser.
pub fn access_log(seed: u64, count: usize) -> String {
    const SYSTEMS: [&str; 4] = [
        "Windows NT 10.0; Win64; x64",
        "Linux; Android 14",
        "Macintosh",
        "X11; Linux x86_64",
    ];
    Source::lines(seed, count, |source, _| {
        let time = source.tick(3);
        let mut client = Rng::with_seed(source.zipf(30_000) as u64);
        let address = std::net::Ipv4Addr::from(client.u32(..));
        let (system, version) = (SYSTEMS[client.usize(..4)], client.u32(100..130));
        let (url, referrer) = (source.url(), source.url());
        let method = source.skewed(&["GET", "GET", "GET", "POST", "HEAD"]);
        let status = source.skewed(&["200", "200", "200", "304", "404", "302", "500"]);
        let size = 200 + source.zipf(500_000);
        format!(
            "{address} - - [{time}] \"{method} {url} HTTP/1.1\" {status} {size} \
             \"https://shop.example{referrer}\" \"Mozilla/5.0 ({system}) Chrome/{version}.0\""
        )
    })
}

/// A shop's orders, one JSON object a line.
pub fn orders(seed: u64, count: usize) -> String {
    Source::lines(seed, count, |source, number| {
        let items: Vec<_> = (0..source.zipf(8) + 1)
            .map(|_| {
                let product = source.zipf(20_000);
                json!({
                    "sku": format!("P-{product:06}"),
                    "title": format!("{} {}", source.name("brand", product % 300), source.name("product", product)),
                    "cents": Rng::with_seed(product as u64).u32(1..400) * 50 - 1,
                    "quantity": source.zipf(5) + 1,
                })
            })
            .collect();
        let customer = source.zipf(100_000);
        let name = source.person(customer);
        json!({
            "id": 1_000_000 + number,
            "placed": source.tick(120),
            "status": source.skewed(&["delivered", "shipped", "paid", "returned", "cancelled"]),
            "note": (source.rng.u8(..4) == 0).then(|| source.sentence()),
            "customer": {
                "id": customer,
                "email": format!("{}@{}.example", name.to_lowercase().replace(' ', "."), source.name("host", customer % 40)),
                "name": name,
                "street": format!("{} {} Road", customer % 197 + 1, capital(source.name("street", customer % 5000))),
                "city": capital(source.name("city", customer % 400)),
            },
            "items": items,
        })
        .to_string()
    })
}

struct Source {
    rng: Rng,
    /// The most frequent first.
    words: Vec<String>,
    /// Seconds since the Unix epoch.
    clock: u64,
}

impl Source {
    fn lines(seed: u64, count: usize, line: impl Fn(&mut Self, usize) -> String) -> String {
        let mut rng = Rng::with_seed(seed);
        let [onsets, rhymes] = [ONSETS, RHYMES].map(|list| list.split(' ').collect::<Vec<_>>());
        let mut words: Vec<_> = COMMON_WORDS.split(' ').map(str::to_owned).collect();
        words.resize_with(VOCABULARY, || {
            let mut word = String::new();
            for _ in 0..rng.usize(1..4) {
                word += onsets[rng.usize(..onsets.len())];
                word += rhymes[rng.usize(..rhymes.len())];
            }
            word + ENDINGS[rng.usize(..ENDINGS.len())]
        });
        let mut source = Self {
            rng,
            words,
            clock: 1_700_000_000,
        };
        (0..count)
            .map(|number| line(&mut source, number) + "\n")
            .collect()
    }

    /// A rank below `count`, with a chance of about 1 / (rank + 1).
    fn zipf(&mut self, count: usize) -> usize {
        (((count + 1) as f64).powf(self.rng.f64()) as usize).min(count) - 1
    }

    fn skewed(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.zipf(choices.len())]
    }

    /// Moves the clock on by less than `seconds`.
    fn tick(&mut self, seconds: u64) -> u64 {
        self.clock += self.rng.u64(..seconds);
        self.clock
    }

    /// A word that is always the same for one thing of one kind.
    fn name(&self, kind: &str, thing: usize) -> &str {
        let seed = kind.bytes().fold(thing as u64, |seed, byte| {
            seed.wrapping_mul(257) ^ u64::from(byte)
        });
        &self.words[Rng::with_seed(seed).usize(..VOCABULARY)]
    }

    fn person(&self, person: usize) -> String {
        let (given, family) = (
            self.name("given", person % 700),
            self.name("family", person),
        );
        format!("{} {}", capital(given), capital(family))
    }

    fn sentence(&mut self) -> String {
        let ranks: Vec<_> = (0..self.rng.usize(4..20))
            .map(|_| self.zipf(VOCABULARY))
            .collect();
        let words: Vec<_> = ranks
            .iter()
            .map(|&rank| self.words[rank].as_str())
            .collect();
        capital(&words.join(" ")) + "."
    }

    fn url(&mut self) -> String {
        let page = self.zipf(20_000);
        let path = format!(
            "/{}/{}-{page}",
            self.name("section", page % 30),
            self.name("page", page)
        );
        match self.rng.u8(..10) {
            0 => format!("{path}?session={:016x}", self.rng.u64(..)),
            1 => format!("{path}?page={}", self.zipf(20) + 1),
            _ => path,
        }
    }
}

fn capital(text: &str) -> String {
    text[..1].to_uppercase() + &text[1..]
}
