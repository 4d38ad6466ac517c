//! The page, as one file with the guided lesson in it.

use anyhow::Result;
use serde_json::json;

use super::chapters::{Chapter, chapters};
use super::play::frames;
use crate::lab::explain::draw;
use crate::raid::Level;

/// With `live`, it has the controls that need a server.
fn page(live: bool) -> Result<String> {
    let played = |chapter: Chapter| {
        let mut value = json!(chapter);
        value["frames"] = json!(frames(&chapter.script)?);
        Ok(value)
    };
    let chapters: Vec<_> = chapters().into_iter().map(played).collect::<Result<_>>()?;
    let lesson = json!({"live": live, "layouts": Level::Raid5.layouts(), "chapters": chapters});
    // No text in it can then end its element.
    let lesson = lesson.to_string().replace("</", "<\\/").replace("<!", "\\u003c!");
    Ok(include_str!("page.html")
        .replace("/* style */", &[draw::STYLE, include_str!("page.css")].concat())
        .replace("/* script */", include_str!("page.js"))
        .replace("/* lesson */", &lesson))
}

pub fn live_page() -> Result<String> {
    page(true)
}

pub fn offline_page() -> Result<String> {
    page(false)
}
