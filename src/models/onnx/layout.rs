//! Picks the files that a model needs from those of a folder or a repository, in Hugging Face's usual layouts.

use crate::atproto::excerpt;
use crate::models::description::Medium;
use anyhow::{Context, Result, bail, ensure};
use std::path::Path;

pub const CONFIG: &str = "config.json";
pub const MODULES: &str = "modules.json";
pub const POOLING: &str = "1_Pooling/config.json";
pub const PREPROCESSOR: &str = "preprocessor_config.json";
pub const SENTENCE_CONFIG: &str = "sentence_bert_config.json";
pub const TOKENIZER: &str = "tokenizer.json";
pub const TOKENIZER_CONFIG: &str = "tokenizer_config.json";
const COMPANIONS: [&str; 7] = [CONFIG, MODULES, POOLING, PREPROCESSOR, SENTENCE_CONFIG, TOKENIZER, TOKENIZER_CONFIG];
const MOST_LISTED: usize = 20;

#[derive(Debug, PartialEq)]
pub struct Layout {
    /// The graph's file.
    pub model: String,
    /// That one, its weights and its settings.
    pub names: Vec<String>,
}

/// Whether a relative path stays inside its folder on every system, and is safe to show.
pub fn is_plain(name: &str) -> bool {
    let is_allowed = |next: char| next.is_alphanumeric() || "._-+=,@() ".contains(next);
    let is_plain_part =
        |part: &str| !part.is_empty() && !part.starts_with('.') && !part.ends_with(' ') && part.chars().all(is_allowed);
    name.len() <= 255 && name.split('/').all(is_plain_part)
}

/// A path's folder with its last slash, and the rest.
pub fn split(name: &str) -> (&str, &str) {
    name.split_at(name.rfind('/').map_or(0, |slash| slash + 1))
}

/// Where a file of settings may lie: beside the graph, or else at the top.
pub fn places(model: &str, companion: &str) -> [String; 2] {
    [format!("{}{companion}", split(model).0), companion.to_owned()]
}

/// Whether it is named as weights that are kept outside a graph's file.
pub fn is_external_data(name: &str) -> bool {
    name.rsplit_once('.').is_some_and(|(_, ending)| ending.starts_with("data") || ending.starts_with("onnx_data"))
}

/// The files of a folder and of the folders in it.
pub fn list(folder: &Path) -> Result<Vec<String>> {
    let names_in = |folder: &Path| -> std::io::Result<Vec<String>> {
        Ok(std::fs::read_dir(folder)?.filter_map(|entry| entry.ok()?.file_name().into_string().ok()).collect())
    };
    let mut names = names_in(folder).with_context(|| format!("cannot read the folder {}", folder.display()))?;
    for name in names.clone() {
        let inner = names_in(&folder.join(&name)).unwrap_or_default();
        names.extend(inner.iter().map(|file| format!("{name}/{file}")));
    }
    names.retain(|name| folder.join(name).is_file());
    names.sort();
    Ok(names)
}

/// `file` names the graph. Without it, `medium` picks a half of a model that takes both texts and images.
pub fn choose(all: &[String], file: Option<&str>, medium: Option<Medium>) -> Result<Layout> {
    let all: Vec<&str> = all.iter().map(String::as_str).filter(|name| is_plain(name)).collect();
    let graphs: Vec<&str> = all.iter().copied().filter(|name| name.ends_with(".onnx")).collect();
    ensure!(!graphs.is_empty(), "it has no .onnx file; export the model to ONNX first");
    let wanted = match (file, medium) {
        (Some(file), _) => vec![file],
        (None, Some(Medium::Text)) => vec!["text_model.onnx", "model.onnx"],
        (None, Some(Medium::Image)) => vec!["vision_model.onnx", "model.onnx"],
        (None, None) => vec!["model.onnx"],
    };
    let mut candidates = wanted.iter().flat_map(|name| [(*name).to_owned(), format!("onnx/{name}")]);
    let listed = graphs[..graphs.len().min(MOST_LISTED)].join(", ");
    let model = match (candidates.find(|name| graphs.contains(&name.as_str())), file) {
        (Some(model), _) => model,
        (None, Some(file)) => bail!("it has no ONNX file {}; those that it has are: {listed}", excerpt(file)),
        (None, None) if graphs.len() == 1 => graphs[0].to_owned(),
        (None, None) => bail!("it has several ONNX files; give file := one of {listed}"),
    };

    let is_named_after = |name: &str, graph: &str| name.starts_with(graph.trim_end_matches("onnx"));
    let is_own_data = |name: &str| {
        is_external_data(name)
            && split(name).0 == split(&model).0
            && (is_named_after(name, &model) || !graphs.iter().any(|graph| is_named_after(name, graph)))
    };
    let mut names = vec![model.clone()];
    names.extend(all.iter().copied().filter(|name| is_own_data(name)).map(str::to_owned));
    for companion in COMPANIONS {
        names.extend(places(&model, companion).into_iter().find(|name| all.contains(&name.as_str())));
    }
    Ok(Layout { model, names })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(all: &str, file: Option<&str>, medium: Option<Medium>) -> Result<String> {
        let all: Vec<String> = all.split(' ').map(str::to_owned).collect();
        Ok(choose(&all, file, medium)?.names.join(" "))
    }

    #[test]
    fn a_graph_comes_with_its_own_weights_and_the_nearest_settings() {
        let all = "README.md config.json tokenizer.json onnx/tokenizer.json onnx/model.onnx onnx/model.onnx_data \
                   onnx/model_int8.onnx onnx/model_int8.onnx_data";
        assert_eq!(
            chosen(all, None, None).unwrap(),
            "onnx/model.onnx onnx/model.onnx_data config.json onnx/tokenizer.json"
        );
        assert_eq!(
            chosen(all, Some("model_int8.onnx"), None).unwrap(),
            "onnx/model_int8.onnx onnx/model_int8.onnx_data config.json onnx/tokenizer.json"
        );
    }

    #[test]
    fn one_of_several_graphs_is_never_guessed() {
        let all = "text_model.onnx vision_model.onnx";
        assert!(chosen(all, None, None).unwrap_err().to_string().contains("file :="));
        assert_eq!(chosen(all, None, Some(Medium::Image)).unwrap(), "vision_model.onnx");
        assert_eq!(chosen("only.onnx weights.data", None, None).unwrap(), "only.onnx weights.data");
    }

    #[test]
    fn a_name_that_could_leave_the_folder_is_not_plain() {
        for name in ["", "/a", "../a", "a/../b", "a//b", "a\\b", "c:a", ".git/a", "a\0", "a\u{1b}"] {
            assert!(!is_plain(name), "{name:?}");
        }
        assert!(is_plain("onnx/model_q4.onnx"));
    }
}
