//! What the tutorials work on. It is added only if a prompt follows, on hosts that the tour never reads.

use super::world::World;
use crate::duckdb::literal;
use anyhow::Result;
use serde_json::{Value, json};

const POSTS: &str = include_str!("posts.txt");
const LABELER: &str = "practice-labeler.test";
/// Each is a section of `POSTS`, and the SQL variable that holds its URL. There are two, so that a rule which goes
/// live has new posts to meet.
const FIREHOSES: [&str; 2] = ["firehose", "later_firehose"];

fn texts(section: &str) -> Vec<&'static str> {
    let heading = format!("[{section}]");
    POSTS.lines().skip_while(|line| *line != heading).skip(1).take_while(|line| !line.is_empty()).collect()
}

pub struct Practice {
    /// The statements that give the prompt its variables.
    pub variables: Vec<String>,
    reader: Value,
    insult: Value,
    arcade: Value,
    notice: Value,
}

impl Practice {
    /// It must be made on the network's runtime and before any login. The DIDs, and the splits that follow from
    /// them, are then the same in every run.
    pub fn new(world: &World) -> Self {
        add_labeler(world);
        let variables = FIREHOSES.map(|name| format!("SET VARIABLE {name} = {}", literal(&add_firehose(world, name))));
        let pds = world.add_pds();
        let [heckler, reader, arcade] = ["heckler.test", "reader.test", "arcade.test"]
            .map(|handle| world.add_account(&json!({ "handle": handle, "pds": pds })));
        let insult = world.post(&heckler, "Your quilt is as ugly as you", None);
        let notice = world.post(&arcade, "Our arcade reopens on Monday", None);
        Self { variables: variables.to_vec(), reader, insult, arcade, notice }
    }

    /// The statement that gives the label which is then appealed.
    pub fn mistake(&self) -> String {
        let uri = literal(self.notice["uri"].as_str().unwrap_or_default());
        format!("CALL skywatch_act({uri}, action := 'label', value := 'spam')")
    }

    /// Sends a report and an appeal to our own labeler.
    pub fn send_reports(&self, world: &World) -> Result<()> {
        world.report(&self.reader, &self.insult, "reasonRude", "This is an insult")?;
        world.report(&self.arcade, &self.notice, "reasonAppeal", "I posted it only once")
    }
}

fn add_labeler(world: &World) {
    let (labeler, pds) = (world.add_labeler(LABELER), world.add_pds());
    for (section, val) in [("spam", "spam"), ("rude", "rude"), ("retracted", "spam")] {
        for text in texts(section) {
            let post = world.post(&world.add_account(&json!({ "pds": pds })), text, None);
            world.label(&labeler, &post, val, false);
            if section == "retracted" {
                world.label(&labeler, &post, val, true);
            }
        }
    }
}

/// Returns its URL.
fn add_firehose(world: &World, section: &str) -> String {
    let pds = world.add_pds();
    for text in texts(section) {
        world.post(&world.add_account(&json!({ "pds": pds })), text, None);
    }
    pds
}
